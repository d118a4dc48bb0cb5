"""One flight line, from delivery to product.

    sources, inspection   find the line, and refuse bad input
    plan                  where its radiance is read, when L1 is written, and what an earlier attempt finished
    survey, ingest        the first reading: samples for the scene, and L1
    scene                 the atmosphere of the whole line, and each layer's fit
    l2_pass               every block corrected and written
    publish               the report and item.json
    provenance            what a run is made from, and its key

`line` takes a line through these stages on a cluster. `lazy` does the same to a Dataset, and writes nothing.
"""
