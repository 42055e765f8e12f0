// The kernel between the points x and y, from their differences.
__device__ inline T between(
    const T* x, const T* y, const T* weights, I d, I power, I root, T linear, T quadratic)
{
    T sum = 0;
    for (I f = 0; f < d; ++f) {
        const T difference = (x[f] - y[f]) * weights[f];
        sum += power == 1 ? fabs(difference) : difference * difference;
    }
    const T r = root ? sqrt(sum * (T)root) : sum;
    return exp(-r) * (linear == 0 ? 1 : 1 + r * (linear + r * quadratic));
}

// out[b, i, j] = the kernel between X[b, i] and Y[b, j].
extern "C" __global__ void stationary(
    T* out, I count, const T* X, const T* Y, const T* weights, I m, I n, I d,
    I power, I root, double linear, double quadratic)
{
    THREAD(count);
    const I row = t / n, b = row / m;
    out[t] = between(
        X + row * d, Y + (b * n + t % n) * d, weights + b * d, d, power, root, linear, quadratic);
}

// out[v, b, part, i] = that part of the sum over j of kernel(X[b, i], Y[b, j]) * rows[b, v, j].
// There are at most 8 vectors. Sums of 128 terms are added up in turn, which keeps their digits.
extern "C" __global__ void product(
    T* out, I count, const T* X, const T* Y, const T* weights, I m, I n, I d,
    I power, I root, double linear, double quadratic, const T* rows, I vectors, I parts)
{
    THREAD(count);
    const I b = t / m / parts, part = t / m % parts, stop = (part + 1) * n / parts;
    const T* x = X + (b * m + t % m) * d;
    T totals[8] = {};
    for (I first = part * n / parts; first < stop; first += 128) {
        T sums[8] = {};
        for (I j = first; j < stop && j < first + 128; ++j) {
            const T entry = between(
                x, Y + (b * n + j) * d, weights + b * d, d, power, root, linear, quadratic);
            #pragma unroll
            for (int v = 0; v < 8; ++v)
                if (v < vectors) sums[v] += entry * rows[(b * vectors + v) * n + j];
        }
        #pragma unroll
        for (int v = 0; v < 8; ++v) totals[v] += sums[v];
    }
    #pragma unroll
    for (int v = 0; v < 8; ++v) if (v < vectors) out[v * count + t] = totals[v];
}
