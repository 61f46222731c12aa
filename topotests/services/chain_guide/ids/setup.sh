ip route add 198.51.100.0/24 via 172.16.1.1
ip route add 2001:db8:100::/64 via fd00:1::1
ip route add 10.2.0.0/24 via 172.16.2.1
ip route add 2001:db8:2::/64 via fd00:2::1
