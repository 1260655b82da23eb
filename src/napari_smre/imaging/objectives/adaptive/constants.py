"""The numbers that shape the test and the prior, between the network's picture and the result.

Lengths are standard deviations of Gaussians, in FWHMs of the PSF. docs/method.md gives the reasons.
"""

# Steps between the network's pixels that are under this share of the local contrast are levelled.
RIPPLE = 0.1

# Around pixels with this ratio of signal to noise, Richardson-Lucy goes on from the network's
# picture until the residual is within this many standard deviations.
VERY_BRIGHT, REJECTION = 30.0, 4.0

# The test. The picture is compared with copies of itself that are smoothed this much.
SMOOTHINGS = (0.35, 2.0)
# A level L has a window of √L, up to this.
WIDEST_WINDOW = 4.0
# Half of the detail is kept where a window's likelihood ratio is as high as this many q standard
# deviations would give. It is below 1, as the network has shrunk doubtful detail already.
THRESHOLD = 0.75
# The odds of keeping detail are the sum over its threshold, to this power.
STEEPNESS = 3
# In all windows but the narrowest, a patch one FWHM wide adds at most this share of the threshold.
MOST_FROM_A_KNOT = 0.5

# The prior's variance is the predicted one, times the pixels that share an error, times this. It is
# below 1, as the picture has used the data already. training/variance.py fits it.
VARIANCE = 0.14
# The predicted variance and the noise's are smoothed this much, so that the likelihood can shift a
# spot as well as scale it. More would let noise add light to the dark around it.
VARIANCE_SMOOTHING = 0.25
# The pixels that share an error are those under the PSF, and this many more.
CORRELATED = 20.0
# Its limits, over the variance of a pixel's noise. The first lets the windows move a plain picture,
# and the second keeps the iterations few, and a PSF that is too wide from doing much harm.
LEAST_VARIANCE, MOST_VARIANCE = 0.01, 10.0
# Bright detail passes the test at any q. So that q governs it too, the variance falls with this
# power of q, from this q up.
STIFFENING, STIFFENING_Q = 6, 5.7
# Very bright light beyond the border is unsure by this share of itself.
BEYOND_BORDER = 0.1
