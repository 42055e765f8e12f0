// The row that LAPACK's swaps, counted from one, bring to each of the first places.
extern "C" __global__ void swapped(I* out, I count, const int* swaps)
{
    THREAD(count);
    I place = t;
    for (I s = t; s >= 0; --s) place = place == s ? swaps[s] - 1 : place == swaps[s] - 1 ? s : place;
    out[t] = place;
}

__device__ inline void reflect(T* row, const T* mirror, I first, I n)
{
    T overlap = 0;
    for (I j = first; j < n; ++j) overlap += row[j] * mirror[j];
    for (I j = first; j < n; ++j) row[j] -= 2 * overlap * mirror[j];
}

// `batched_lq`, with a team for each batch item and a thread for each row. L starts as X.
extern "C" __global__ void reflections(T* L, T* Q, T* mirrors, I rows, I n)
{
    const I count = rows < n ? rows : n, b = blockIdx.x;
    L += b * rows * n, Q += b * count * n, mirrors += b * count * n;
    for (I i = 0; i < count; ++i) {
        const T* x = L + i * n;
        T top = 0, squares = 0;
        for (I j = i; j < n; ++j) top = fmax(top, fabs(x[j]));
        if (top == 0) top = 1;
        for (I j = i; j < n; ++j) squares += (x[j] / top) * (x[j] / top);
        const T length = x[i] < 0 ? -sqrt(squares) : sqrt(squares), head = x[i] / top + length;
        const T size = squares == 0 ? 1 : sqrt(2 * length * head);
        EACH(j, n) mirrors[i * n + j] = j < i ? 0 : (j == i ? head : x[j] / top) / size;
        __syncthreads();
        EACH(r, rows) if (r >= i) reflect(L + r * n, mirrors + i * n, i, n);
        __syncthreads();
    }
    EACH(r, count) {
        for (I j = 0; j < n; ++j) Q[r * n + j] = j == r;
        for (I i = r; i >= 0; --i) reflect(Q + r * n, mirrors + i * n, i, n);
    }
}
