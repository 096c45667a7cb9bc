// Package setup prepares a slot as Teleport's RFD 80 describes, and attests it.
package setup

import "hwagent/internal/yubikey"

// A Policy is one of Teleport's private key policies.
type Policy string

// requirements describes what a policy requires of a key.
type requirements struct {
	policy     Policy
	slot       yubikey.Slot // tsh uses this slot by default.
	pin, touch bool
}

// policies is sorted from the weakest to the strictest.
var policies = []requirements{
	{"hardware_key", 0x9a, false, false},
	{"hardware_key_touch", 0x9c, false, true},
	{"hardware_key_pin", 0x9e, true, false},
	{"hardware_key_touch_and_pin", 0x9d, true, true},
}

// Policies returns the four policies.
func Policies() (all []Policy) {
	for _, r := range policies {
		all = append(all, r.policy)
	}
	return all
}

// PolicyOf returns the strictest policy that an attested key meets.
func PolicyOf(key yubikey.Key) (met Policy) {
	for _, r := range policies {
		if r.metBy(key) {
			met = r.policy
		}
	}
	return met
}

func (p Policy) requirements() requirements {
	for _, r := range policies {
		if r.policy == p {
			return r
		}
	}
	return requirements{}
}

// metBy reports whether a key meets the requirements. An imported key never does, because Teleport's server
// cannot verify its attestation.
func (r requirements) metBy(key yubikey.Key) bool {
	madeOnCard := key.Public != nil && !key.Imported
	pinMet := !r.pin || key.PIN != yubikey.Never
	touchMet := !r.touch || key.Touch != yubikey.Never
	return madeOnCard && pinMet && touchMet
}
