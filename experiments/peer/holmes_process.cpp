// The model of holmes.cpp with random effects on births and fixed observation sds.
#include <TMB.hpp>
template<class Type> Type objective_function<Type>::operator()() {
  DATA_VECTOR(s); DATA_VECTOR(f); DATA_VECTOR(stable); DATA_IVECTOR(period); DATA_MATRIX(y); DATA_IMATRIX(seen);
  PARAMETER_VECTOR(juvenile); PARAMETER_VECTOR(birth); PARAMETER_VECTOR(adult);
  PARAMETER(p1); PARAMETER(p2); PARAMETER(p3); PARAMETER(sd); PARAMETER_VECTOR(u); DATA_VECTOR(sigma);
  int A = s.size();
  vector<Type> n = stable * p1 * Type(1000), ss(3), count(3);
  ss.setZero(); count.setZero();
  for (int t = 0; t < y.rows(); t++) {
    Type J = n.segment(1, 3).sum(), Ad = n.tail(A - 4).sum(), r[3] = {0, 0, 0};
    if (seen(t, 0)) r[0] = log(y(t, 0) / (p2 * (J + Ad)));
    if (seen(t, 1)) r[1] = log(Type(0.5) * y(t, 1) / (Type(0.95) * n(0)));
    if (seen(t, 2)) r[2] = y(t, 2) - Type(0.8) * J / (J + p3 * Ad);
    for (int j = 0; j < 3; j++) if (seen(t, j)) { ss(j) += r[j] * r[j]; count(j) += 1; }
    if (t + 1 == y.rows()) break;
    int k = period(t) - 1;
    Type pj = k < 0 ? Type(1) : juvenile(k), pf = k < 0 ? Type(1) : birth(k), pa = k < 0 ? Type(1) : adult(k), born = 0;
    for (int a = A - 2; a >= 0; a--) {
      n(a + 1) = n(a) * (a > 2 ? s(a) * pa : s(0) * pj + (s(3) * pa - s(0) * pj) * Type(a / 3.0));
      born += n(a + 1) * f(a + 1);
    }
    n(0) = born * pf * Type(0.949) * exp(u(t));
  }
  return (Type(0.5) * (count * log(Type(2 * M_PI) * sigma * sigma) + ss / (sigma * sigma))).sum() - dnorm(u, Type(0), sd, true).sum();
}
