-- Adds requests that were counted under another account name, unless they are here already.
-- KEYS: the sorted set of one limit. ARGV: its period in milliseconds, then an id and an arrival time for each request.
for i = 2, #ARGV, 2 do
  redis.call('ZADD', KEYS[1], 'NX', ARGV[i + 1], ARGV[i])
end
redis.call('PEXPIRE', KEYS[1], tonumber(ARGV[1]) + 60000)
