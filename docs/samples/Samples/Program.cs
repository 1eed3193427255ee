using Samples;

Dictionary<string, Action> samples = new()
{
    ["threads"] = OwnLoop.OnThreads,
    ["mpi"] = OwnLoop.UnderMpi,
    ["nats"] = () => OwnLoop.OverNats(args[1], int.Parse(args[2], null)),
    ["habits"] = Habits.Run,
    ["slow-link"] = SlowLink.Run,
    ["own-optimizer"] = SignDescent.Run,
    ["simulation"] = Simulating.Run,
    ["early-stopping"] = EarlyStopping.Run,
    ["two-inputs"] = TwoInputs.Run,
    ["personal-heads"] = PersonalHeads.Run,
    ["privacy"] = PrivateLoop.Run,
    ["compressor"] = HalfPrecision.Run,
    ["mlnet"] = MLNet.Run,
    ["languages"] = () => Languages.Run(Steps()),
    ["adapters"] = () => Adapters.Run(Steps()),
};
if (args.Length == 0 || !samples.TryGetValue(args[0], out var sample))
{
    Console.Error.WriteLine(
        $"Name a sample: {string.Join(", ", samples.Keys)}. For nats, add the server's address and a rank from 0 to 3."
    );
    return 2;
}

sample();
return 0;

int Steps() => args is [_, var steps] ? int.Parse(steps, null) : 1000;
