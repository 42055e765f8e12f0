// `gram_steps`, with a team for each batch item. It overwrites f and g. W and Z are scratch.
extern "C" __global__ void greedy(
    I* picks, const T* H, const T* N, T* f, T* g, const T* noise, const T* linear,
    const T* quadratic, T* W, T* Z, I n, I count, double parallel, double penalty)
{
    const I b = blockIdx.x;
    picks += b * count, H += b * n * n, N += b * n * n, W += b * count * n, Z += b * count * n;
    f += b * n, g += b * n, noise += b * n, linear += b * n, quadratic += b * n;
    for (I i = 0; i < count; ++i) {
        T top = 0;
        I place = -1;
        EACH(j, n) {
            const T score = f[j] / (g[j] + noise[j]);
            if (place < 0 || score > top) top = score, place = j;
        }
        const I p = best_of_team(top, place);
        T *w = W + i * n, *z = Z + i * n;
        EACH(j, n) {
            T along = H[p * n + j], across = 2 * N[p * n + j];
            for (I s = 0; s < i * n; s += n) {
                along -= W[s + p] * W[s + j];
                across -= W[s + p] * Z[s + j] + Z[s + p] * W[s + j];
            }
            w[j] = along, z[j] = across;
        }
        __syncthreads();
        const T inside = fabs(w[p]), total = inside + noise[p], overlap = z[p] / (2 * total);
        __syncthreads();
        EACH(j, n) {
            w[j] /= sqrt(total);
            z[j] = z[j] / sqrt(total) - overlap * w[j];
            const T explained = w[j] * w[j];
            f[j] -= w[j] * z[j] + (linear[j] + quadratic[j] * (2 * g[j] - explained)) * explained;
            if (explained > (T)parallel * inside / total * g[j]) f[j] -= (T)penalty;
            if (j == p) f[j] = LOWEST, picks[i] = p;
            g[j] = fabs(g[j] - explained);
        }
    }
}
