-- Does in Redis what `charged` in ledger.rs does. ARGV: the account, the charge as a score, the expiry in milliseconds.
local second = 4194304
local old, charge = tonumber(redis.call('ZSCORE', KEYS[1], ARGV[1]) or 0), tonumber(ARGV[2])
local latest = math.max(old, charge)
local units = math.min(old % second + charge % second, second - 1)
local total = tonumber(redis.call('ZSCORE', KEYS[1], '') or -1) - (units - old % second)
local score = latest - latest % second + units
redis.call('ZADD', KEYS[1], string.format('%.0f', score), ARGV[1], string.format('%.0f', total), '')
redis.call('PEXPIRE', KEYS[1], ARGV[3])
return 1
