"""The experiments of the method's paper. paper.mk builds their stores; these modules report on them."""
