name: team
profile: shop
flags:
  send_anonymous_usage_stats: false
