-- Builds trees of tables, and strings.

---@param depth integer
---@return table
local function tree(depth)
  if depth == 0 then return {} end
  return { tree(depth - 1), tree(depth - 1), name = "node" .. depth }
end

---@param node table
---@return integer
local function count(node)
  return node[1] and 1 + count(node[1]) + count(node[2]) or 1
end

local kept, total = tree(15), 0
for round = 1, 150 do
  local words = {}
  for index = 1, 2000 do words[index] = string.rep("w", index % 90) .. round end
  total = total + count(tree(11)) + #table.concat(words)
end
print(total + count(kept))
