# `spanloom config reference` lists every setting. Check this file with:
#   spanloom --config /etc/spanloom/spanloom.yaml config check
# Put secrets in /etc/spanloom/spanloom.env, which needs to be readable by root alone.
brokers: 127.0.0.1:9092
redis:
  url: redis://127.0.0.1:6379
