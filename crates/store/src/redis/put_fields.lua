-- ARGV: the limit on fields, the expiry in milliseconds, then names and values.
if redis.call('HLEN', KEYS[1]) >= tonumber(ARGV[1]) then
  for at = 3, #ARGV, 2 do
    if redis.call('HEXISTS', KEYS[1], ARGV[at]) == 0 then
      return false
    end
  end
end
local bytes = 0
for at = 3, #ARGV, 2 do
  bytes = bytes + redis.call('HSET', KEYS[1], ARGV[at], ARGV[at + 1]) * (#ARGV[at] + #ARGV[at + 1] + 56)
end
redis.call('PEXPIRE', KEYS[1], ARGV[2])
return bytes
