for name in firewall nat; do
    ip netns add $name
    ip netns exec $name nft -f $name.nft
done
