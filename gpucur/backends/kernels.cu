// The fused kernels of the CuPy back end. The caller defines T as float or double.
//
// Each thread computes one output on its own, with no shared memory and no barrier. So a plain loop
// over the threads runs the same source on a CPU. Arrays are C-contiguous unless strides are passed.

typedef long long I;

#define THREAD(count)                                  \
    const I t = (I)blockIdx.x * blockDim.x + threadIdx.x; \
    if (t >= (count)) return

// out[b, i, j] = the kernel between X[b, i] and Y[b, j], from their differences.
// The profiles are numbered as in stationary.py.
extern "C" __global__ void stationary(
    T* out, I count, const T* X, const T* Y, const T* weights, I m, I n, I d, I profile)
{
    THREAD(count);
    const I row = t / n, b = row / m;
    const T *x = X + row * d, *y = Y + (b * n + t % n) * d, *w = weights + b * d;
    T sum = 0;
    for (I f = 0; f < d; ++f) {
        const T difference = (x[f] - y[f]) * w[f];
        sum += profile == 1 ? fabs(difference) : difference * difference;
    }
    const T r = profile < 2 ? sum : sqrt(sum * (T)(2 * profile - 3));
    out[t] = exp(-r) * (profile < 3 ? 1 : profile == 3 ? 1 + r : 1 + r * (1 + r / 3));
}

// out[0] and out[1] = the numerators and denominators after one step of the greedy selector.
extern "C" __global__ void greedy_update(
    T* out, I count, const T* f, const T* g, const T* w, const T* z, const T* own,
    const T* parallel, const I* pivot, I n, double penalty)
{
    THREAD(count);
    const I b = t / n;
    const T explained = w[t] * w[t];
    T gain = f[t] - w[t] * z[t] - own[t] * explained;
    if (explained > parallel[b] * g[t]) gain -= (T)penalty;
    out[t] = t % n == pivot[b] ? log((T)0) : gain;
    out[count + t] = fabs(g[t] - explained);
}

// out[b, i, c] = the sum over k of weights[k, i] * X[b, sources[k, i], c].
extern "C" __global__ void sparse_product(
    T* out, I count, const T* X, const I* sources, const T* weights, I terms, I size,
    I m, I n, I item, I down, I across)
{
    THREAD(count);
    const I i = t / n % size;
    const T* column = X + t / n / size * item + t % n * across;
    T sum = 0;
    for (I k = i; k < terms * size; k += size)
        if (sources[k] < m) sum += weights[k] * column[sources[k] * down];
    out[t] = sum;
}

// Sums of squares along `length` entries, `along` apart, split among `parts` threads. The output is
// [b, vector, part] if along is 1, else [b, part, vector], so that neighbours read neighbours.
extern "C" __global__ void squared_norms(
    T* out, I count, const T* X, I vectors, I length, I parts, I item, I apart, I along)
{
    THREAD(count);
    const I within = t % (vectors * parts);
    const I vector = along == 1 ? within / parts : within % vectors;
    const I part = along == 1 ? within % parts : within / vectors;
    const T* x = X + t / (vectors * parts) * item + vector * apart;
    T sum = 0;
    for (I k = part; k < length; k += parts) sum += x[k * along] * x[k * along];
    out[t] = sum;
}
