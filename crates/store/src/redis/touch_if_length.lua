-- ARGV, for each key: the length, the expiry in milliseconds.
local call, replies = redis.call, {}
for index, key in ipairs(KEYS) do
  if call('STRLEN', key) == tonumber(ARGV[2 * index - 1]) then
    call('PEXPIRE', key, ARGV[2 * index])
  end
  replies[index] = 1
end
return replies
