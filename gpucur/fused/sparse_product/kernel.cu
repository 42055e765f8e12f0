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

// The same, as out[b, c, i], where a column of X lies along memory. A team takes a few columns. It
// reads each run of `size` entries in order into shared memory, and does its gathers there.
#define ROOM (16384 / sizeof(T))
extern "C" __global__ void along_memory(
    T* out, const T* X, const I* sources, const T* weights, I runs, I turns, I size,
    I m, I n, I item, I across, I columns)
{
    __shared__ T tile[ROOM], sums[ROOM];
    const I teams = (n + columns - 1) / columns, b = blockIdx.x / teams;
    const I first = blockIdx.x % teams * columns;
    const int own = n - first < columns ? n - first : columns, length = size;
    X += b * item + first * across, out += (b * n + first) * size;
    EACH(i, size) for (int c = 0; c < own; ++c) sums[c * length + i] = 0;
    for (I start = 0; start < runs * size; start += size) {
        __syncthreads();
        EACH(i, size) for (int c = 0; c < own; ++c)
            tile[c * length + i] = start + i < m ? X[c * across + start + i] : 0;
        __syncthreads();
        EACH(i, size) for (I k = start * turns + i; k < (start + size) * turns; k += size) {
            const int source = sources[k] - start;
            const T weight = weights[k];
            for (int c = 0; c < own; ++c) sums[c * length + i] += weight * tile[c * length + source];
        }
    }
    EACH(i, size) for (int c = 0; c < own; ++c) out[c * length + i] = sums[c * length + i];
}
