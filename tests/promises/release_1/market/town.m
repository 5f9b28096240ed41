function mpc = town
mpc.version = '2';
mpc.baseMVA = 100;

%	bus_i	type	Pd	Qd	Gs	Bs	area	Vm	Va	baseKV	zone	Vmax	Vmin
mpc.bus = [
	1	3	0	0	0	0	1	1	0	20	1	1.1	0.9;
	2	1	9	1	0	0	1	1	0	20	1	1.1	0.9;
	3	1	1	0	0	0	1	1	0	20	1	1.1	0.9;
];

%	bus	Pg	Qg	Qmax	Qmin	Vg	mBase	status	Pmax	Pmin
mpc.gen = [
	1	0	0	999	-999	1	100	1	999	-999;
];

%	fbus	tbus	r	x	b	rateA	rateB	rateC	ratio	angle	status	angmin	angmax
mpc.branch = [
	1	2	0.02	0.04	0	10	0	0	0	0	1	-360	360;
	1	3	0.03	0.05	0	5	0	0	0	0	1	-360	360;
];
