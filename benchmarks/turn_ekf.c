/* The turn model's EKF as an engineer would write it: Jacobians by hand, dense loops, Joseph's
 * update, and no checks. It is the plain C peer of benchmarks/kernels.py. */

#include <math.h>
#include <string.h>

enum { N = 5, M = 2 };

/* c (rows x columns) = a b, or a b' if transposed. */
static inline void product(int rows, int inner, int columns, const double *a, const double *b,
                           int transposed, double *c) {
  for (int i = 0; i < rows; i++)
    for (int j = 0; j < columns; j++) {
      double sum = 0;
      for (int k = 0; k < inner; k++)
        sum += a[i * inner + k] * (transposed ? b[j * inner + k] : b[k * columns + j]);
      c[i * columns + j] = sum;
    }
}

static void predict(double *x, double *P, const double *Q) {
  double c = 0.1 * cos(x[3]), s = 0.1 * sin(x[3]), FP[N * N];
  double F[N * N] = {1, 0, c, -x[2] * s, 0, 0, 1, s, x[2] * c, 0, 0, 0, 1, 0, 0,
                     0, 0, 0, 1,         0.1, 0, 0, 0, 0,      1};
  x[0] += x[2] * c, x[1] += x[2] * s, x[3] += 0.1 * x[4];
  product(N, N, N, F, P, 0, FP);
  product(N, N, N, FP, F, 1, P);
  for (int i = 0; i < N * N; i++) P[i] += Q[i];
}

static double update(double *x, double *P, const double *R, const double *y) {
  double r2 = x[0] * x[0] + x[1] * x[1], r = sqrt(r2);
  double H[M * N] = {x[0] / r, x[1] / r, 0, 0, 0, -x[1] / r2, x[0] / r2, 0, 0, 0};
  double v[M] = {y[0] - r, y[1] - atan2(x[1], x[0])};
  double PH[N * M], S[M * M], K[N * M], KR[N * M], A[N * N], AP[N * N], KRK[N * N];
  product(N, N, M, P, H, 1, PH);
  product(M, N, M, H, PH, 0, S);
  for (int i = 0; i < M * M; i++) S[i] += R[i];
  double det = S[0] * S[3] - S[1] * S[2];
  double inverse[M * M] = {S[3] / det, -S[1] / det, -S[2] / det, S[0] / det};
  product(N, M, M, PH, inverse, 0, K);
  product(N, M, N, K, H, 0, A);
  for (int i = 0; i < N * N; i++) A[i] = (i % (N + 1) == 0) - A[i];
  product(N, N, N, A, P, 0, AP);
  product(N, N, N, AP, A, 1, P);
  product(N, M, M, K, R, 0, KR);
  product(N, M, N, KR, K, 1, KRK);
  for (int i = 0; i < N * N; i++) P[i] += KRK[i];
  for (int i = 0; i < N; i++) x[i] += K[i * M] * v[0] + K[i * M + 1] * v[1];
  double nis = v[0] * (inverse[0] * v[0] + inverse[1] * v[1]) +
               v[1] * (inverse[2] * v[0] + inverse[3] * v[1]);
  return -0.5 * (nis + log(det) + M * log(2 * M_PI));
}

/* Filters each series. Means and covariances are kept unless their pointers are null. */
void filter(int series, int rows, const double *mean, const double *cov, const double *Q,
            const double *R, const double *ys, double *likelihoods, double *means, double *covs) {
  for (long b = 0; b < series; b++) {
    double x[N], P[N * N], total = 0;
    memcpy(x, mean, sizeof x), memcpy(P, cov, sizeof P);
    for (long k = b * rows; k < (b + 1) * rows; k++) {
      if (k > b * rows) predict(x, P, Q);
      total += update(x, P, R, ys + k * M);
      if (means) memcpy(means + k * N, x, sizeof x), memcpy(covs + k * N * N, P, sizeof P);
    }
    likelihoods[b] = total;
  }
}
