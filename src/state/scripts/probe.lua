-- Tries each command that sharing needs, since a server that is read-only or full, or a user who lacks one, still
-- answers a PING. Redis's own error from inside a script does not name the command.
local key = KEYS[1]
for _, command in ipairs({
  { 'SET', key, '', 'PX', 1 }, { 'GET', key }, { 'PTTL', key }, { 'DEL', key }, { 'TIME' }, { 'PEXPIRE', key, 1 },
  { 'ZRANGE', key, 0, 0 }, { 'ZREMRANGEBYSCORE', key, 0, 0 }, { 'ZADD', key, 'XX', 0, '' }, { 'ZREM', key, '' },
}) do
  local result = redis.pcall(unpack(command))
  if type(result) == 'table' and result.err then
    return redis.error_reply('REFUSED the command ' .. command[1] .. ': ' .. result.err)
  end
end
