// `eliminate`, with a team for each batch item. It overwrites the residual. The rows start as zeros.
extern "C" __global__ void elimination(
    I* picks, T* rows, const T* block, T* residual, const T* shift, const T* thresholds,
    I size, I steps, I in_order)
{
    const I b = blockIdx.x, width = size + steps;
    picks += b * steps, rows += b * steps * width, block += b * size * size;
    residual += b * size, shift += b * size, thresholds += b * size;
    for (I i = 0; i < steps; ++i) {
        T top = 0;
        I place = -1;
        EACH(j, size) {
            const T score = in_order ? (T)-j : residual[j];
            if (residual[j] > thresholds[j] && (place < 0 || score > top)) top = score, place = j;
        }
        const I p = best_of_team(top, place);
        if (threadIdx.x == 0) picks[i] = p;
        if (p < 0) continue;
        const T root = sqrt(residual[p] + shift[p]);
        __syncthreads();
        EACH(j, width) {
            T entry = j < size ? block[p * size + j] : j == size + i;
            for (I s = 0; s < i * width; s += width) entry -= rows[s + p] * rows[s + j];
            rows[i * width + j] = entry /= root;
            if (j < size) residual[j] = j == p ? 0 : residual[j] - entry * entry;
        }
    }
}
