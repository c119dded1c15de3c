-- Counts the requests of the last ARGV[1] milliseconds. It is only for show, so a user who lacks ZCOUNT gets nothing.
local time = redis.call('TIME')
local count = redis.pcall('ZCOUNT', KEYS[1], time[1] * 1000 + math.floor(time[2] / 1000) - ARGV[1] + 1, '+inf')
return type(count) == 'number' and count
