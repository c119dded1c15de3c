-- Stores the grant ARGV[2], with no expiry, unless one of generation ARGV[1] or later is there.
local is_json, stored = pcall(cjson.decode, redis.call('GET', KEYS[1]) or '')
if is_json and type(stored) == 'table' and (tonumber(stored.generation) or 0) >= tonumber(ARGV[1]) then return 0 end
redis.call('SET', KEYS[1], ARGV[2])
return 1
