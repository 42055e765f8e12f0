// `conditional`, with a team for each point. COUNT is more than the size of its group.
#define DEPTH 16
extern "C" __global__ void conditional(
    T* weights, T* variance, T* out, const T* block, const T* shifts, const T* table,
    const T* features, const I* places, I q, I n, I count, I rank, I width, double least)
{
    // One more column keeps the threads of a warp in different banks.
    __shared__ T R[COUNT][COUNT + 1], tile[COUNT][DEPTH + 1];
    const I point = blockIdx.x;
    const int last = count, size = last + 1;
    block += point * size * size, shifts += point * count, places += point * count;
    table += point / q * n * width, features += point * width;
    #define PAIRS for (int e = threadIdx.x, i, j; i = e / COUNT, j = e % COUNT, i < size; e += THREADS) \
        if (j < size)
    #define IS_REAL(i) (i == last || places[i] >= 0)

    // The kernel among the group and the point, less what the landmarks explain.
    PAIRS {
        const bool real = IS_REAL(i) && IS_REAL(j);
        const T entry = block[i * size + j], lowest = (T)least * entry;
        R[i][j] = real ? entry : 0;
        if (i == j && i < last) R[i][j] += real && lowest + shifts[i] > 0 ? fmax(shifts[i], lowest) : 1;
    }
    for (I first = 0; first < rank; first += DEPTH) {
        __syncthreads();
        for (int e = threadIdx.x; e < size * DEPTH; e += THREADS) {
            const int i = e / DEPTH, f = e % DEPTH;
            const T* row = i == last ? features : table + (IS_REAL(i) ? places[i] : 0) * width;
            tile[i][f] = IS_REAL(i) && first + f < rank ? row[first + f] : 0;
        }
        __syncthreads();
        PAIRS {
            T sum = 0;
            #pragma unroll
            for (int f = 0; f < DEPTH; ++f) sum += tile[i][f] * tile[j][f];
            R[i][j] -= sum;
        }
    }
    // Gauss-Jordan steps. Each changes only entries that are outside its pivot's row and column.
    for (int p = 0; p < last; ++p) {
        __syncthreads();
        PAIRS if (i != p && j > p) R[i][j] -= R[i][p] / R[p][p] * R[p][j];
    }
    __syncthreads();
    EACH(i, count) weights[point * count + i] = tile[i][0] = R[i][last] / R[i][i];
    if (!threadIdx.x) variance[point] = R[last][last] < 0 ? 0 : R[last][last];
    __syncthreads();
    EACH(f, width) {
        T rest = features[f];
        for (int i = 0; i < last; ++i) if (places[i] >= 0) rest -= tile[i][0] * table[places[i] * width + f];
        out[point * width + f] = rest;
    }
}
