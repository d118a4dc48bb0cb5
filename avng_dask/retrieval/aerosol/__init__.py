"""The aerosol retrieval: one aerosol model for a line, and its optical depth (AOD) at 550 nm in each box.

The default method is Bayesian. A trial aerosol model and AOD turn a pixel's radiance into a surface reflectance, and
they are as likely as that reflectance is for a real surface. The modules, in the order in which they work:

- `sampling` takes a few pixels from each box, and from those a small stratified sample for each segment of the line.
- `likelihood` scores any trial at those pixels.
- `classes` compares like ground with like, and from that `field` finds how the AOD varies about the line's level.
- `evidence` pools the stratified sample's land and water, for the line's level and for any aerosol model.
- `selection` weighs the candidate aerosol models by that evidence, and takes their mean.
- `estimation` turns likelihoods into an AOD for the line, and `boxes` into one for each box.
- `solution` runs these steps. Start reading at its `by_likelihood`.

`dark_vegetation` is the paper's own method, eq. 2-3 alone.
"""
