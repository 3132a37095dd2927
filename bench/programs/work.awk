# Makes lines like those of a web server's log, splits them, and sums them up by client and by page.
BEGIN {
    for (number = 1; number <= 200000; number++) {
        line = sprintf("client%d /section%d/page%d %d", number * 7919 % 20011, number % 37, number % 997, number % 5000)
        split(line, field, " ")
        bytes[field[1]] += field[3]
        visitors[field[2]] = visitors[field[2]] " " field[1]
    }
    clients = asorti(bytes, sorted)
    print clients, sorted[1], length(visitors)
}
