using Microsoft.ML;
using TorchAdmm.Tests;

// Some things must happen in a process of their own, so this assembly is a program too.
switch (args)
{
    case ["predict", var pipeline]:
        var context = new MLContext();
        Console.Write(Pipelines.Predictions(context, Pipelines.Load(context, pipeline)));
        break;
    case ["catch-null-under-mpi"]:
        using (TorchAdmm.Mpi.MpiPeers.Connect())
            Console.WriteLine(
                Record.Exception(() => Console.Write(args.ElementAtOrDefault(1)!.Length)) is NullReferenceException ? "caught" : ""
            );
        break;
    case ["paced-agent", var job]:
        PacedAgent.Run(job);
        break;
    case ["run-tests", .. var classes]:
        Environment.ExitCode = OwnRunner.Run(classes);
        break;
    case ["fingerprints"]:
        Fingerprint.PrintAll();
        break;
    case ["write-fixtures", var folder]:
        foreach (string name in (string[])["plain", "inner", "local", "open", "sparseloco"])
            SavedTraining.Write(name, Path.Combine(folder, name));
        break;
}
