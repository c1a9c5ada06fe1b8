# Who may queue what. Every plan and device is allowed, except private names.
user_groups:
  root:
    allowed_plans: [null]
    forbidden_plans: [":^_"]
    allowed_devices: [null]
    forbidden_devices: [":^_:?.*"]
  primary:
    allowed_plans: [":.*"]
    allowed_devices: [":?.*:depth=3"]
