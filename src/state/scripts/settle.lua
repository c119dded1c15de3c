-- Replaces a request's estimated arrival with a known one.
-- KEYS: a sorted set for each limit. ARGV: the request's id, and how many milliseconds ago it arrived, if it did.
local time = redis.call('TIME')
local now = time[1] * 1000 + math.ceil(time[2] / 1000)
for _, key in ipairs(KEYS) do
  if ARGV[2] then
    redis.call('ZADD', key, 'XX', now - ARGV[2], ARGV[1])
  else
    redis.call('ZREM', key, ARGV[1])
  end
end
