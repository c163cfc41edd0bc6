cdef extern from "batch.h" nogil:
    enum:
        MOST_LANES "MAK_MOST_LANES"
        MOST_CANDIDATES "MAK_MOST_CANDIDATES"
        MOST_FACETS "MAK_MOST_FACETS"

    ctypedef struct Request "mak_request":
        int site, count
        int candidates[MOST_CANDIDATES]

    ctypedef struct Answer "mak_answer":
        int degree, last_used
        double volume
        double centroid[3]
        int neighbours[MOST_FACETS]
        float couplings[MOST_FACETS]

    void mak_walk_single(const double* sites, const double* box, const Request* requests, int count, Answer* answers)
    void mak_walk_centred(const double* sites, const double* box, const Request* requests, int count, Answer* answers)
    void mak_walk_double(const double* sites, const double* box, const Request* requests, int count, Answer* answers)
    const int mak_lanes_single, mak_lanes_double
