-- Adds requests that a replica has sent, unless they are here already.
-- KEYS: the sorted set of one limit. ARGV: its period, then an id and an age for each request, in milliseconds.
local time = redis.call('TIME')
local now = time[1] * 1000 + math.ceil(time[2] / 1000)
for i = 2, #ARGV, 2 do
  redis.call('ZADD', KEYS[1], 'NX', now - ARGV[i + 1], ARGV[i])
end
redis.call('PEXPIRE', KEYS[1], tonumber(ARGV[1]) + 60000)
