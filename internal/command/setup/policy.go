// Package setup prepares a slot as Teleport's RFD 80 describes, and attests it.
package setup

import "hwagent/internal/yubikey"

// A Policy is one of Teleport's private key policies.
type Policy string

type demands struct {
	policy     Policy
	slot       yubikey.Slot // where tsh looks by default
	pin, touch bool
}

// policies goes from the weakest to the strictest.
var policies = []demands{
	{"hardware_key", 0x9a, false, false},
	{"hardware_key_touch", 0x9c, false, true},
	{"hardware_key_pin", 0x9e, true, false},
	{"hardware_key_touch_and_pin", 0x9d, true, true},
}

// Policies returns the four policies.
func Policies() (all []Policy) {
	for _, d := range policies {
		all = append(all, d.policy)
	}
	return all
}

// PolicyOf returns the strictest policy that an attested key meets.
func PolicyOf(key yubikey.Key) (met Policy) {
	for _, d := range policies {
		if d.metBy(key) {
			met = d.policy
		}
	}
	return met
}

func (p Policy) demands() demands {
	for _, d := range policies {
		if d.policy == p {
			return d
		}
	}
	return demands{}
}

// metBy is false for an imported key, which Teleport's server cannot attest.
func (d demands) metBy(key yubikey.Key) bool {
	madeOnCard := key.Public != nil && !key.Imported
	pinMet := !d.pin || key.PIN != yubikey.Never
	touchMet := !d.touch || key.Touch != yubikey.Never
	return madeOnCard && pinMet && touchMet
}
