package yubikey

import (
	"io"
	"reflect"
	"slices"
	"testing"
)

func TestOnlyTheKnownLayoutOfPivGoIsAccepted(t *testing.T) {
	if err := CheckLibrary(); err != nil {
		t.Error(err)
	}
	type one struct{ H int }
	type three struct{ A, B, C byte }
	field := func(name string, t reflect.Type) reflect.StructField {
		return reflect.StructField{Name: name, PkgPath: "piv", Type: t}
	}
	known := []reflect.StructField{
		field("tx", reflect.TypeFor[*one]()),
		field("version", reflect.TypeFor[*three]()),
		field("rand", reflect.TypeFor[io.Reader]()),
	}
	if err := checkLayout(reflect.StructOf(known)); err != nil {
		t.Error(err)
	}
	for i, f := range known {
		for _, changed := range []reflect.StructField{
			field("renamed", f.Type), field(f.Name, reflect.TypeFor[one]()), field(f.Name, reflect.TypeFor[*int]()),
			field(f.Name, reflect.TypeFor[*struct{ H *int }]()), field(f.Name, reflect.TypeFor[*struct{ A, B int }]()),
		} {
			fields := slices.Replace(slices.Clone(known), i, i+1, changed)
			if checkLayout(reflect.StructOf(fields)) == nil {
				t.Errorf("accepted %v", reflect.StructOf(fields))
			}
		}
	}
}
