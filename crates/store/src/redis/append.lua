-- Does in Redis what `appended` in entries.rs does. ARGV: a list of one entry, the size limit, the expiry in milliseconds.
local old = redis.call('GET', KEYS[1])
local version, entry = ARGV[1]:sub(1, 1), ARGV[1]:sub(2)
if old and old:byte(1) and old:byte(1) > version:byte(1) then
  return old
end
local entries, total, replaced, at = {}, 0, false, 2
while old and at + 11 <= #old do
  local size = 12 + struct.unpack('>I4', old, at)
  local kept = old:sub(at, at + size - 1)
  if kept:sub(5, 12) == entry:sub(5, 12) then
    kept, replaced = entry, true
  end
  entries[#entries + 1] = kept
  total, at = total + #kept, at + size
end
if not replaced then
  entries[#entries + 1] = entry
  total = total + #entry
end
local first = 1
while total > tonumber(ARGV[2]) and first < #entries do
  total, first = total - #entries[first], first + 1
end
local list = version .. table.concat(entries, '', first)
if old then
  redis.call('SET', KEYS[1], list, 'KEEPTTL')
  redis.call('PEXPIRE', KEYS[1], ARGV[3], 'GT')
else
  redis.call('SET', KEYS[1], list, 'PX', ARGV[3])
end
return old
