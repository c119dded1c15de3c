-- Notes that the replica ARGV[1] is alive, forgets those that were silent for ARGV[2] milliseconds, and counts the rest.
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
redis.call('ZADD', KEYS[1], now, ARGV[1])
redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', now - ARGV[2])
redis.call('PEXPIRE', KEYS[1], ARGV[2])
return #redis.call('ZRANGE', KEYS[1], 0, -1)
