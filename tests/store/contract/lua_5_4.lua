-- Runs the script in the file that is named first, once for each line of input. The line is a Lua
-- expression for KEYS and ARGV. Each Redis command goes to the output as a line of words in hex, and
-- its reply comes back as another expression.

local script = assert(loadfile(arg[1]))

local function send(kind, ...)
  local words = { kind }
  for index, word in ipairs({ ... }) do
    assert(type(word) == 'string', 'a number would be sent as 1.0, which Redis refuses')
    words[index + 1] = word:gsub('.', function(byte) return ('%02x'):format(byte:byte()) end)
  end
  io.write(table.concat(words, ' '), '\n')
  io.flush()
end

local function receive()
  local line = io.read('l')
  if line then
    return assert(load('return ' .. line))()
  end
end

local function try(...)
  send('call', ...)
  return receive()
end

struct = { pack = string.pack, unpack = string.unpack, size = string.packsize }
redis = {
  pcall = try,
  call = function(...)
    local reply = try(...)
    assert(type(reply) ~= 'table' or not reply.err, type(reply) == 'table' and reply.err)
    return reply
  end,
}

for arguments in receive do
  KEYS, ARGV = arguments[1], arguments[2]
  send('return', script())
end
