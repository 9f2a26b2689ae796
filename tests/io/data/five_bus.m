function mpc = five_bus
% A made-up grid. The other five_bus files hold the same one.
mpc.version = '2';
mpc.baseMVA = 100;
%	bus_i	type	Pd	Qd	Gs	Bs	area	Vm	Va	baseKV	zone	Vmax	Vmin
mpc.bus = [
	40	3	0	0	0	0	1	1.04	2	230	1	1.1	0.9;
	7	2	20	5	0	0	1	1.02	0	230	1	1.1	0.9;
	315	1	90	30	0	12	1	1	0	230	1	1.1	0.9;
	12	1	45	15	0	0	2	1	0	115	1	1.1	0.9;
	9	1	30	-4	0	0	2	1	0	115	1	1.1	0.9;
];
%	bus	Pg	Qg	Qmax	Qmin	Vg	mBase	status	Pmax	Pmin
mpc.gen = [
	40	110	0	150	-100	1.04	100	1	250	0;
	7	70	0	60	-40	1.02	100	1	120	0;
	9	8	2	0	0	1	100	1	10	0;
];
%	fbus	tbus	r	x	b	rateA	rateB	rateC	ratio	angle	status	angmin	angmax
mpc.branch = [
	40	7	0.01	0.06	0.08	200	220	220	0	0	1	-360	360;
	40	315	0.02	0.11	0.12	150	165	165	0	0	1	-360	360;
	7	315	0.015	0.09	0.1	150	165	165	0	0	1	-360	360;
	12	9	0.04	0.13	0.02	60	66	66	0	0	1	-360	360;
	315	12	0.002	0.08	0	100	110	110	0.975	0	1	-360	360;
	7	9	0.003	0.12	0	80	88	88	1.025	-3	1	-360	360;
];
mpc.bus_name = {'Rio Azul'; 'São Brás'; 'Ponte'; 'Vale'; 'Moinho'};
