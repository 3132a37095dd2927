# Prints an XML document of orders, as input for xmllint.
BEGIN {
    print "<orders>"
    for (order = 1; order <= 40000; order++) {
        printf "<order id=\"%d\"><customer>Customer %d</customer>", order, order * 7919 % 5003
        for (item = 0; item <= order % 4; item++) {
            printf "<item count=\"%d\">Article %d of the catalogue</item>", item + 1, order * item % 997
        }
        print "</order>"
    }
    print "</orders>"
}
