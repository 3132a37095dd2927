# frozen_string_literal: true

# Builds records, takes them through JSON and back, and groups them.
require 'json'

records = Array.new(30_000) do |number|
  { 'id' => number, 'name' => "user #{number}", 'tags' => Array.new(number % 7) { |tag| "tag#{tag}" },
    'note' => 'n' * (number % 300) }
end
groups = 3.times.sum do
  JSON.parse(JSON.generate(records)).group_by { |record| record['tags'].join(',') }.size
end
puts groups
