"""The CATE as a Bayesian additive model, or *sum of terms*. Private. Start at `_learner`.

docs/method-terms.md gives the method. These words are used throughout:

- A *sum* is one additive model. The estimate is a model average of several.
- An *axis* is a covariate or an index that has a curve, with that curve's knots and prior.
- An *atom* is one of the simple shapes in a curve's prior, such as a line or a step.
- The *instrument* is the centred treatment D, whitened. A quantity that is "on the instrument" is a
  coefficient of that, and one that is "on D" is in the units of the effect.
- The *tables* are sums over the rows at each knot, from which the posterior is computed.
- A *plain* term is one that is not a product.

In array shapes, J counts terms, m one curve's knots, M all curves' knots, K the columns of D, p the
encoded columns, and L the covariates, with one for every level of a categorical column.
"""
