-- ARGV, for each key: the name, the value, the most bytes or 0, the expiry in milliseconds.
local call, counts = redis.call, {}
for index, key in ipairs(KEYS) do
  local at = 4 * index - 3
  local name, value, fits = ARGV[at], ARGV[at + 1], true
  if ARGV[at + 2] == '0' then
    call('HSET', key, name, value)
  elseif call('HSETNX', key, name, value) == 0 then
    local old = call('HGET', key, name)
    if old:sub(-#value) ~= value then
      fits = #old + #value <= tonumber(ARGV[at + 2])
      if fits then
        call('HSET', key, name, old .. value)
      end
    end
  end
  counts[index] = fits and call('HLEN', key)
  if counts[index] == 1 then
    call('PEXPIRE', key, ARGV[at + 3], 'NX')
  end
end
return counts
