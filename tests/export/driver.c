/* Steps the filter "nav" through a file of rows, and writes what it holds after each, all as doubles. */
#include <stdio.h>
#include <string.h>

#include "nav.h"

#define COUNT(array) (sizeof(array) / sizeof(*(array)))
#define PUT(array) for (size_t i = 0; i < COUNT(array); ++i) put(out, (double)(array)[i])

static void put(FILE *out, double x) { fwrite(&x, sizeof x, 1, out); }

int main(void) {
  FILE *in = fopen("rows.bin", "rb"), *out = fopen("states.bin", "wb");
  double row[1 + NAV_NU + NAV_NY];
  nav_t filter, before;
  memset(&filter, 0xff, sizeof filter);
  nav_init(&filter);
  while (fread(row, sizeof row, 1, in)) {
    nav_real y[NAV_NY];
#if NAV_NU
    nav_real u[NAV_NU];
    for (int i = 0; i < NAV_NU; ++i) u[i] = (nav_real)row[1 + i];
#else
    const nav_real *u = NULL;
#endif
    for (int i = 0; i < NAV_NY; ++i) y[i] = (nav_real)row[1 + NAV_NU + i];
    memcpy(&before, &filter, sizeof filter);
    const int cause = nav_step(&filter, row[0], u, y);
    if (cause && memcmp(&before, &filter, sizeof filter)) return 2;
    put(out, cause);
    put(out, filter.t);
    put(out, (double)filter.row_log_likelihood);
    PUT(filter.mean);
    PUT(filter.cov);
    PUT(filter.nis);
    PUT(filter.used);
  }
  return fclose(in) || fclose(out);
}
