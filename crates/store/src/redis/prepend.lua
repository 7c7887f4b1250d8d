-- Does in Redis what `merged` in entries.rs does. ARGV: the older list, the expiry in milliseconds.
local newer = redis.call('GET', KEYS[1]) or ''
if newer:byte(1) and newer:byte(1) > ARGV[1]:byte(1) then
  return newer
end
local entries, place_of = {}, {}
for _, list in ipairs({ ARGV[1], newer }) do
  local at = 2
  while at + 11 <= #list do
    local size = 12 + struct.unpack('>I4', list, at)
    local id = list:sub(at + 4, at + 11)
    place_of[id] = place_of[id] or #entries + 1
    entries[place_of[id]] = list:sub(at, at + size - 1)
    at = at + size
  end
end
return redis.call('SET', KEYS[1], ARGV[1]:sub(1, 1) .. table.concat(entries), 'PX', ARGV[2])
