-- Stores the session ARGV[1] for ARGV[2] seconds, unless another replica has stored one that it got at the second ARGV[3]
-- or later. ARGV[4] is the id of the session that this one replaces, which may be as young.
local is_json, stored = pcall(cjson.decode, redis.call('GET', KEYS[1]) or '')
if is_json and type(stored) == 'table' and stored.version == 1 and stored.session ~= ARGV[4]
  and (tonumber(stored.obtained_at) or -1) >= tonumber(ARGV[3]) then
  return
end
redis.call('SET', KEYS[1], ARGV[1], 'EX', ARGV[2])
