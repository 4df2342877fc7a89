"""Steady cycles. One fills whole wavelet levels, and is only three numbers as a sinusoid.

`detect.find` is the way in. It cuts each series into `segments`, and runs `matching_pursuit` on
them: propose the `peaks` of the `periodogram`, fit them as `sinusoids`, and repeat on the residual.
Samples of unequal precision have `weights`, and the sinusoids are left out of `calm` stretches.
"""
