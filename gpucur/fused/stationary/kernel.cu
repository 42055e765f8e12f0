// out[b, i, j] = the kernel between X[b, i] and Y[b, j], from their differences.
extern "C" __global__ void stationary(
    T* out, I count, const T* X, const T* Y, const T* weights, I m, I n, I d,
    I power, I root, double linear, double quadratic)
{
    THREAD(count);
    const I row = t / n, b = row / m;
    const T *x = X + row * d, *y = Y + (b * n + t % n) * d, *w = weights + b * d;
    T sum = 0;
    for (I f = 0; f < d; ++f) {
        const T difference = (x[f] - y[f]) * w[f];
        sum += power == 1 ? fabs(difference) : difference * difference;
    }
    const T r = root ? sqrt(sum * (T)root) : sum;
    out[t] = exp(-r) * (linear == 0 ? 1 : 1 + r * ((T)linear + r * (T)quadratic));
}
