"""Find which of a dwell's echoes belong to one target, for a radar that hears its own echoes.

Each echo at the transmitter is a *detection*, which gives a target's range. A *hypothesis* adds at most
one echo from each receiver. Read the modules in this order:

    search         loads a dwell, and ranks the hypotheses of one detection
    hypotheses         the kernel that grows them, one receiver at a time
    likelihood         the score of a whole hypothesis
    tiles              the Kalman filter for the position that its paths imply
    rates              the Kalman filter for the velocity that its rates imply
    assignment     chooses one hypothesis for each detection, so that no echo serves two
    alternatives   widens a fix's covariance by the hypotheses that came close
"""
