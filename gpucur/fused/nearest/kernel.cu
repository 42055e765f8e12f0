// out[b, i, part] = the places of the COUNT nearest to queries[b, i], in that part of the first
// limits[b, i] points; and `squares` has their squared distances. Each part has `span` points.
// A thread keeps its query in registers and its best so far in order, while the points pass through
// shared memory. FEATURES is at least d.
#define TILE 64
extern "C" __global__ void nearest(
    I* out, T* squares, const T* points, const T* queries, const I* limits, I n, I q, I d, I count,
    I parts, I span)
{
    __shared__ T tile[TILE * FEATURES];
    const I teams = (q + THREADS - 1) / THREADS, b = blockIdx.x / teams / parts;
    const I part = blockIdx.x / teams % parts;
    const I i = blockIdx.x % teams * THREADS + threadIdx.x, limit = i < q ? limits[b * q + i] : 0;
    const I longest = best_of_team((T)0 + (limit >> 8), limit >> 8) * 256 + 256;
    T x[FEATURES], distances[COUNT], worst = -LOWEST;
    int places[COUNT];
    #pragma unroll
    for (int f = 0; f < FEATURES; ++f) x[f] = i < q && f < d ? queries[(b * q + i) * d + f] : 0;
    for (int k = 0; k < count; ++k) distances[k] = worst, places[k] = -1;
    for (I first = part * span; first < longest && first < (part + 1) * span; first += TILE) {
        __syncthreads();
        for (int k = threadIdx.x; k < TILE * FEATURES; k += THREADS) {
            const I j = first + k / FEATURES, f = k % FEATURES;
            tile[k] = j < n && f < d ? points[(b * n + j) * d + f] : 0;
        }
        __syncthreads();
        const int length = limit - first < TILE ? limit - first : TILE;
        for (int j = 0; j < length; ++j) {
            T sum = 0;
            #pragma unroll
            for (int f = 0; f < FEATURES; ++f) {
                const T difference = x[f] - tile[j * FEATURES + f];
                sum += difference * difference;
            }
            if (!(sum < worst)) continue;
            int k = count - 1;
            for (; k && distances[k - 1] > sum; --k)
                distances[k] = distances[k - 1], places[k] = places[k - 1];
            distances[k] = sum, places[k] = first + j, worst = distances[count - 1];
        }
    }
    const I start = ((b * q + i) * parts + part) * count;
    if (i < q) for (int k = 0; k < count; ++k) out[start + k] = places[k], squares[start + k] = distances[k];
}
