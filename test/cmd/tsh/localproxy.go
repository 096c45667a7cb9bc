//go:build linux

package main

import (
	"fmt"
	"net"
	"time"
)

// handshakeTimeout is how long Teleport 14's proxy waits for a TLS handshake.
const handshakeTimeout = 5 * time.Second

// localProxy stands in for `tsh proxy db`. It signs again for each connection, and greets the client if
// the proxy accepts the signature. The real proxy enforces handshakeTimeout; here the client side does.
func localProxy() error {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	fmt.Println("Started authenticated tunnel on", listener.Addr())
	keys := keyService()
	for {
		client, err := listener.Accept()
		if err != nil {
			return err
		}
		go func() {
			defer client.Close()
			drop := time.AfterFunc(handshakeTimeout, func() { client.Close() })
			defer drop.Stop()
			if _, err := requestAsUser(keys, "ping"); err == nil {
				fmt.Fprint(client, "connected")
			}
		}()
	}
}
