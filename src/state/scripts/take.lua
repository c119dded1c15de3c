-- Counts one request against every limit, or against none. Times are in milliseconds, on Redis's clock.
-- KEYS: the pause, then a sorted set of arrival times for each limit.
-- ARGV: the request's id, the margin, then a count and a period for each limit.
-- Returns what is left of the pause, and the wait for a free slot.
local pause = redis.call('PTTL', KEYS[1])
if pause > 0 then return { pause, 0 } end

local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local id, margin, wait = ARGV[1], tonumber(ARGV[2]), 0

for i = 2, #KEYS do
  local count, period = tonumber(ARGV[2 * i - 1]), tonumber(ARGV[2 * i])
  redis.call('ZREMRANGEBYSCORE', KEYS[i], '-inf', now - period)
  local blocker = redis.call('ZRANGE', KEYS[i], -count, -count, 'WITHSCORES')[2]
  if blocker then
    -- An arrival in the future is an estimate, which may soon be moved back to now.
    wait = math.max(wait, math.min(tonumber(blocker), now) + period - now)
  end
end
if wait > 0 then return { 0, wait } end

for i = 2, #KEYS do
  redis.call('ZADD', KEYS[i], now + margin, id)
  redis.call('PEXPIRE', KEYS[i], tonumber(ARGV[2 * i]) + 60000)
end
return { 0, 0 }
