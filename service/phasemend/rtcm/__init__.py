"""RTCM 3: frames, epochs, MSM decoding and patching."""
