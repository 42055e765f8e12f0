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
