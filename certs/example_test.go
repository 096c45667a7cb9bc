package certs_test

import (
	"fmt"
	"time"

	"hwagent/certs"
)

// A status bar shows how long each of your logins lasts, and which YubiKey has its key.
func Example() {
	store := certs.NewStore(certs.DefaultHomes()...)
	logins, _ := store.Logins()
	for _, login := range logins {
		state := "expired"
		if !login.Expired() {
			state = "valid for " + time.Until(login.Expires()).Round(time.Minute).String()
		}
		key := "a software key"
		if login.Hardware != nil {
			key = fmt.Sprintf("slot %x of YubiKey %d", login.Hardware.Slot, login.Hardware.Serial)
		}
		fmt.Printf("%q at %q: %s, with %s\n", login.User, login.Cluster, state, key)
	}
}
