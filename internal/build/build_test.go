package build

import (
	"testing"
	"time"
)

func TestWhichBuildIsOlder(t *testing.T) {
	early, late := time.Unix(1000, 0), time.Unix(2000, 0)
	for _, c := range []struct{ older, newer Info }{
		{Info{"1.9.0", late}, Info{"1.10.0", early}},
		{Info{"v1.2.3", late}, Info{"1.2.3+1.gab6ea9d", early}},
		{Info{"0.0.0+99.gffffff0", late}, Info{"0.0.0+100.g0000001", early}},
		{Info{"1.2.3+40.gab6ea9d", late}, Info{"1.2.4", early}},
		{Info{"1.2.3", early}, Info{"1.2.3", late}},
		{Info{"devel", early}, Info{"devel", late}},
		{Info{"1.2.3", early}, Info{"devel", late}},
		{Info{"1.3.0-rc1", early}, Info{"1.3.0", late}},
	} {
		if !c.older.OlderThan(c.newer) || c.newer.OlderThan(c.older) || c.older.OlderThan(c.older) {
			t.Errorf("want %v older than %v, and not than itself", c.older, c.newer)
		}
	}
	unknown, known := Info{Version: "devel"}, Info{"devel", early}
	if unknown.OlderThan(known) || known.OlderThan(unknown) {
		t.Error("builds were ordered by an unknown modification time")
	}
}
