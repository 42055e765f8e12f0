// out[0] and out[1] = the numerators and denominators after one step of the greedy selector.
extern "C" __global__ void greedy(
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
