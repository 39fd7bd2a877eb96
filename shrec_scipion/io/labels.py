"""The STAR labels that more than one reader or writer needs."""

ANGLES = ("rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi")
ORIGINS = ("rlnOriginXAngst", "rlnOriginYAngst")
COORDINATES = ("rlnCoordinateX", "rlnCoordinateY")
MICROGRAPH, TUBE, TRACK = "rlnMicrographName", "rlnHelicalTubeID", "rlnHelicalTrackLengthAngst"
DEFOCUS = "rlnDefocusU"
FLIPPED, CTF_PREMULTIPLIED = "rlnCtfDataArePhaseFlipped", "rlnCtfDataAreCtfPremultiplied"
# Ours: 1 if protein is bright in the stored image, and -1 if it is dark.
CONTRAST = "shrecContrast"
