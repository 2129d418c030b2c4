# Who may submit what to the queue server. A name that starts with a colon is a regular expression.
user_groups:
  root:  # a filter on every group below
    allowed_plans: [null]
    forbidden_plans: [":^_"]
    allowed_devices: [null]
    forbidden_devices: [":^_:?.*"]
    allowed_functions: [null]
    forbidden_functions: [":^_"]
  primary:  # the group that clients use unless told otherwise: every plan and device
    allowed_plans: [":.*"]
    allowed_devices: [":?.*:depth=5"]
  guest:  # may measure and calibrate, but not choose what to move
    allowed_plans:
      [relaxometry, t1_map, track, calibrate_odmr, calibrate_rabi, calibrate_timing, refocus]
    allowed_devices: [rig]
