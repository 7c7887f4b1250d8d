-- ARGV: the account. The removal is the first write, so that a full Redis allows the script.
local score = redis.call('ZSCORE', KEYS[1], ARGV[1])
if score then
  redis.call('ZREM', KEYS[1], ARGV[1])
  redis.call('ZINCRBY', KEYS[1], tonumber(score) % 4194304, '')
end
return 1
