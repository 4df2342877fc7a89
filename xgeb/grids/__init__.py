"""Denoising with `across`: series that share their signal help each other.

`tiling.py` cuts a grid into windows, and `pipeline.py` denoises one. Start there.

Arrays have the axes (cells..., step). A sample's `slope` is the derivative of its estimate with
respect to the sample itself. Slopes add up to the degrees of freedom, `dof`, in Stein's unbiased
risk estimate (SURE). A sample's `weight` is 1 if it is good, less if it is poor, and 0 in a gap.
"""
