-- Pauses an account for ARGV[1] milliseconds, unless it is already paused for longer.
if redis.call('PTTL', KEYS[1]) < tonumber(ARGV[1]) then
  redis.call('SET', KEYS[1], '', 'PX', ARGV[1])
end
